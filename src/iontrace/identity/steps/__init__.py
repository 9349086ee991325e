"""The public steps from PSMs to evidence. Each puts datasets around the methods that ``run`` uses, in memory."""
