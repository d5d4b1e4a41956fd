"""Deciding which records `dedup` drops, and which kept record stands for each."""
