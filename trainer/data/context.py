"""How much of the past a policy is given, in steps of 0.2 s."""

HISTORY_STEPS = 10
IMPULSE_SLOTS = 40
