"""Many users: the search and the bound begin on merged users, and finish on all."""
