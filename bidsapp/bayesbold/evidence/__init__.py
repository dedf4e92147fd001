"""What the null maps say of a contrast, before any model is fitted."""
