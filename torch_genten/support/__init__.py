"""What every other part needs: checks of arguments, arithmetic, and facts about the machine."""
