"""The paper's three problems, and what is known of them exactly."""
