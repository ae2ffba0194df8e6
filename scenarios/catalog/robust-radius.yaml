kind: two-stage
name: One firm grows warier as the other grows bolder
description: Made to be swept over `radius`, which gives figure 4.1 of Hori (2023).
parameters: {radius: 1}
scenarios:
  count: 60
  sample:
    xi1: {type: uniform, lower: -1, upper: 1}
    xi2: {type: uniform, lower: -1, upper: 1}
expressions:
  price: 20 + 5*xi1 - (2 + xi2)*(firm1.supply + firm2.supply)
  supply: "[firm1.supply, firm2.supply]"
players:
  firm1:
    variables: {capacity: {lower: 0}}
    maximize: -(0.0874*capacity^2/2 + 1.7162*capacity + 0.5212)
    recourse:
      variables: {supply: {lower: 0}}
      maximize: (price - 0.5598 - 0.1*xi1)*supply - (0.2065 + 0.1*xi1)*supply^2/2 - 0.1602 - 0.1*xi1
      constraints: [supply <= capacity]
    ambiguity: {type: kl, radius: radius}
  firm2:
    variables: {capacity: {lower: 0}}
    maximize: -(0.1767*capacity^2/2 + 1.9021*capacity + 0.8314)
    recourse:
      variables: {supply: {lower: 0}}
      maximize: (price - 0.9748 - 0.1*xi1)*supply - (0.2700 + 0.1*xi1)*supply^2/2 - 0.1932 - 0.1*xi1
      constraints: [supply <= capacity]
    ambiguity: {type: kl, radius: 2 - radius}
