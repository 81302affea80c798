{
  "P": {P},
  "R_int": {R_int},
  "T_shell": {T_shell},
  "T_cap": {T_cap},
  "E_shell": {E_shell},
  "E_cap": {E_cap},
  "sigma_y_shell": {sigma_y_shell},
  "sigma_y_cap": {sigma_y_cap}
}
