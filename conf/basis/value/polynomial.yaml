_target_: torchioc.Polynomial
degree: null  # 2 for V and Q, 0 for g
terms: null  # in place of degree, such as [theta^2, theta*omega]
