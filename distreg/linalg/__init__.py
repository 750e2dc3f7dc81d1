"""Linear algebra that stays accurate when columns differ greatly in scale."""
