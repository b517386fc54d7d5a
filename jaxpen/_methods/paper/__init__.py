"""The method of Cui, Shi, Wang and Xiao (2025), as printed."""
