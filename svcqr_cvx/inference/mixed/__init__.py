"""The Gaussian working model behind multiscale effects: its levels by REML, its tests and its errors."""
