"""What every job returns: a result that prints, plots and gives JSON, with its record."""
