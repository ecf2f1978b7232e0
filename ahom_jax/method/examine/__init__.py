"""The examination of a point where descent ends: is there still a way down?"""
