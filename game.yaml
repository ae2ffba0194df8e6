kind: minmax
variables: {x: {}, y: {}}
constraints: [(x + y)^4 + (x - y)^2 <= 2*(x + y)^2 - 1]
minimize: x
