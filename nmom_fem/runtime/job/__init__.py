"""What the launcher, the scheduler and the network give this job."""
