"""Upgrades for the observed chains."""
