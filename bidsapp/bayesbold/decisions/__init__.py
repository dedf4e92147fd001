"""From a posterior and the evidence to what is significant, probable or ruled out."""
