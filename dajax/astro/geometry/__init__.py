"""Reference frames, the positions of the Sun and the planets, and two-body geometry."""
