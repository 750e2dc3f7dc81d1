"""Loss, gradient and curvature in the linear predictor; Bregman generators."""
