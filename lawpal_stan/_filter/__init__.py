"""The approximate likelihood as fast code: the traced filter, its compiler, and the smoother."""
