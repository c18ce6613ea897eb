"""The measured saving, from days on which voltvar is in control and days on which it is not."""
