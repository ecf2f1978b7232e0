"""AHOM and the methods that it is compared with, behind common interfaces."""
