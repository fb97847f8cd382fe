"""Where tasks run, on threads or on a cluster, and what each does around its work."""
