"""Drawing: arrays and labels in, matplotlib axes out."""
