"""The Rauch-Tung-Striebel smoother, and the iterated smoother."""
