"""Where a run's draws and states are kept: in memory, as sums, or in a checkpoint."""
