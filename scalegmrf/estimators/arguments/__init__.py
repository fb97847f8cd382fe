"""What users pass to the estimators: its checks, its defaults and its secrets."""
