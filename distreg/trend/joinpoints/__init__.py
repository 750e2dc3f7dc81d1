"""The statistics of joinpoint trends."""
