"""Each prior's urn scheme, in compiled code."""
