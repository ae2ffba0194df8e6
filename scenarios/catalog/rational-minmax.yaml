kind: minmax
name: The largest of three rational functions
description: The global minimum of a ratio plus the largest of three more.
variables:
  x: {lower: -1, upper: 1}
  y: {lower: -1, upper: 1}
constraints: [x^2 + y^2 <= 1]
minimize: x*y/(2 + x)
plus_max_of:
  - (x - 3)/(1 + y^2)
  - (y - x - 4)/(2 + x^2)
  - x^2 - y - 3
