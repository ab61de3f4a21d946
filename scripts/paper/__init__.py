"""The study in the paper that introduced empirical HMC, run again."""
