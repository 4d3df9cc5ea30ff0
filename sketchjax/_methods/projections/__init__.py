"""Methods whose steps project the iterate on sketched equations."""
