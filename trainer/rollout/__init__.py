"""On-policy experience: rollout workers as Ray actors, the parameter server and the replay buffer."""
