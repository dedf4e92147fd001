"""The one validated configuration."""
