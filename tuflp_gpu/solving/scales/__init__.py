"""Coarse to fine: the search and the bound begin on fewer users and sites, and finish on all."""
