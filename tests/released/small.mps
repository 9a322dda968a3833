NAME small
OBJSENSE MAX
ROWS
 N profit
 L hours
COLUMNS
 chairs profit 3 hours 2
 =tables profit 5 hours 4
RHS
 rhs hours 12
ENDATA
