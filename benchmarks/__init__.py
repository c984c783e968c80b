"""Speed and memory (speed/), and long simulations (studies/)."""
