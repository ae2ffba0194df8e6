kind: expected-residual
random: {d: {mean: 9, covariance: 1}}
players: {a: {variables: {q: {}}, minimize: ((q - b.q)^3/3 - d*q)}, b: {variables: {q: {}}, minimize: (q + a.q)^2/2 - d*q}}
method: {name: sample-residual}
