"""Mixtures whose groups share atoms but have weights of their own: the HDP and the HMFM."""
