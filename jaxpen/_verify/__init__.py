"""The residuals, and the evidence for a verdict."""
