"""The fused additive model."""
