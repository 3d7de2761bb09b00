"""The temporal random partition model of Page, Quintana and Dahl (2022), and its spatial form."""
