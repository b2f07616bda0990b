AutoADP=None
