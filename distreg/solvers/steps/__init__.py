"""The routes. Each proposes Newton steps in its own way, and `descent` takes them."""
