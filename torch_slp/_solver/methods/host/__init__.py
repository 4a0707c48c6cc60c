"""What the methods share that solve each channel by itself, in float64 on the CPU."""
