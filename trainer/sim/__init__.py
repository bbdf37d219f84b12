"""What on-policy training asks of a simulator, and the cars that drive in one."""
