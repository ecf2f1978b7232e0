"""AHOM behind the interfaces of other libraries."""
