"""Close approaches of two orbits: the probability of collision, and the burn that avoids it."""
