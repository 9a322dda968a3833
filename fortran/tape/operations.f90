!> The operations of an expression, with their first and second derivatives. Each has at most two
!> operands, u and v. Their numbers are those of AMPL's NL format, where it has one.
module operations
   use kinds, only: big, dp
   implicit none
   private
   public :: arity, apply, differentiate
   public :: op_plus, op_minus, op_times, op_divide, op_power, op_min, op_max, op_negate, op_if
   public :: op_sum, op_identity, op_square, op_constant_power, op_gate, op_select

   integer, parameter :: op_plus = 0, op_minus = 1, op_times = 2, op_divide = 3, op_power = 5
   integer, parameter :: op_min = 11, op_max = 12, op_floor = 13, op_ceil = 14, op_abs = 15
   integer, parameter :: op_negate = 16, op_or = 20, op_and = 21, op_lt = 22, op_le = 23, op_eq = 24
   integer, parameter :: op_ge = 28, op_gt = 29, op_ne = 30, op_not = 34, op_if = 35
   integer, parameter :: op_tanh = 37, op_tan = 38, op_sqrt = 39, op_sinh = 40, op_sin = 41
   integer, parameter :: op_log10 = 42, op_log = 43, op_exp = 44, op_cosh = 45, op_cos = 46
   integer, parameter :: op_atanh = 47, op_atan2 = 48, op_atan = 49, op_asinh = 50, op_asin = 51
   integer, parameter :: op_acosh = 52, op_acos = 53, op_sum = 54
   !> Our own. "if c then a else b" is select(gate(c, a), b), where a closed gate gives `closed`.
   integer, parameter :: op_identity = 90, op_square = 91, op_constant_power = 92
   integer, parameter :: op_gate = 93, op_select = 94
   real(dp), parameter :: closed = -big

contains

   !> 0 for an operation that is not known, or that takes a list.
   elemental integer function arity(op)
      integer, intent(in) :: op

      select case (op)
      case (op_floor:op_negate, op_not, op_tanh:op_atanh, op_atan:op_acos)
         arity = 1
      case (op_plus:op_divide, op_power, op_min, op_max, op_or:op_eq, op_ge:op_ne, op_atan2, &
            op_gate, op_select)
         arity = 2
      case default
         arity = 0
      end select
   end function arity

   pure real(dp) function apply(op, u, v) result(w)
      integer, value, intent(in) :: op
      real(dp), value, intent(in) :: u, v

      select case (op)
      case (op_times); w = u*v
      case (op_square); w = u*u
      case (op_plus); w = u + v
      case (op_minus); w = u - v
      case (op_negate); w = -u
      case (op_divide); w = u/v
      case (op_power, op_constant_power); w = u**v
      case (op_min); w = merge(v, u, v < u .or. .not. abs(v) >= 0)
      case (op_max); w = merge(v, u, v > u .or. .not. abs(v) >= 0)
      case (op_floor); w = aint(u) - merge(1, 0, aint(u) > u)
      case (op_ceil); w = aint(u) + merge(1, 0, aint(u) < u)
      case (op_abs); w = abs(u)
      case (op_or); w = merge(1, 0, abs(u) > 0 .or. abs(v) > 0)
      case (op_and); w = merge(1, 0, abs(u) > 0 .and. abs(v) > 0)
      case (op_not); w = merge(0, 1, abs(u) > 0)
      case (op_lt); w = merge(1, 0, u < v)
      case (op_le); w = merge(1, 0, u <= v)
      case (op_eq); w = merge(1, 0, u <= v .and. u >= v)
      case (op_ge); w = merge(1, 0, u >= v)
      case (op_gt); w = merge(1, 0, u > v)
      case (op_ne); w = merge(0, 1, u <= v .and. u >= v)
      case (op_gate); w = merge(v, closed, abs(u) > 0)
      case (op_select); w = merge(v, u, is_closed(u))
      case (op_tanh); w = tanh(u)
      case (op_tan); w = tan(u)
      case (op_sqrt); w = sqrt(u)
      case (op_sinh); w = sinh(u)
      case (op_sin); w = sin(u)
      case (op_log10); w = log10(u)
      case (op_log); w = log(u)
      case (op_exp); w = exp(u)
      case (op_cosh); w = cosh(u)
      case (op_cos); w = cos(u)
      case (op_atanh); w = atanh(u)
      case (op_atan2); w = atan2(u, v)
      case (op_atan); w = atan(u)
      case (op_asinh); w = asinh(u)
      case (op_asin); w = asin(u)
      case (op_acosh); w = acosh(u)
      case (op_acos); w = acos(u)
      case default; w = u
      end select
   end function apply

   pure logical function is_closed(u)
      real(dp), intent(in) :: u

      is_closed = u <= closed .and. u >= closed
   end function is_closed

   !> The derivatives of w = apply(op, u, v): in u and v; and in uu, uv and vv. At a kink or a jump
   !> they are those of one side.
   pure subroutine differentiate(op, u, v, w, first, second)
      integer, value, intent(in) :: op
      real(dp), value, intent(in) :: u, v, w
      real(dp), intent(out) :: first(2), second(3)

      first = 0
      second = 0
      associate (du => first(1), dv => first(2), uu => second(1), uv => second(2), vv => second(3))
         select case (op)
         case (op_identity); du = 1
         case (op_times); du = v; dv = u; uv = 1
         case (op_square); du = 2*u; uu = 2
         case (op_divide); du = 1/v; dv = -w*du; uv = -du**2; vv = -2*dv*du
         case (op_constant_power); call differentiate_power(u, v, w, du, uu)
         case (op_power)
            call differentiate_power(u, v, w, du, uu)
            if (abs(w) <= 0) return
            dv = w*log(u)
            uv = (w + v*dv)/u
            vv = dv*log(u)
         case (op_min); dv = merge(1, 0, v < u); du = 1 - dv
         case (op_max); dv = merge(1, 0, v > u); du = 1 - dv
         case (op_abs); du = merge(-1, 1, u < 0)
         case (op_gate); dv = merge(1, 0, abs(u) > 0)
         case (op_select); dv = merge(1, 0, is_closed(u)); du = 1 - dv
         case (op_tanh); du = 1/cosh(u)**2; uu = -2*w*du
         case (op_tan); du = 1 + w**2; uu = 2*w*du
         case (op_sqrt); du = 0.5_dp/w; uu = -0.5_dp*du/u
         case (op_sinh); du = cosh(u); uu = w
         case (op_sin); du = cos(u); uu = -w
         case (op_log10); du = 1/(u*log(10.0_dp)); uu = -du/u
         case (op_log); du = 1/u; uu = -du**2
         case (op_exp); du = w; uu = w
         case (op_cosh); du = sinh(u); uu = w
         case (op_cos); du = -sin(u); uu = -w
         case (op_atanh); du = 1/((1 - u)*(1 + u)); uu = 2*u*du**2
         case (op_atan2)
            du = v/(u**2 + v**2)
            dv = -u/(u**2 + v**2)
            uu = 2*du*dv
            uv = dv**2 - du**2
            vv = -uu
         case (op_atan); du = 1/(1 + u**2); uu = -2*u*du**2
         case (op_asinh); du = 1/hypot(1.0_dp, u); uu = -u*du**3
         case (op_asin); du = 1/sqrt((1 - u)*(1 + u)); uu = u*du**3
         case (op_acosh); du = 1/sqrt((u - 1)*(u + 1)); uu = -u*du**3
         case (op_acos); du = -1/sqrt((1 - u)*(1 + u)); uu = u*du**3
         case default
         end select
      end associate
   end subroutine differentiate

   !> Of w = u**v in u. Dividing by u saves two powers, unless that would underflow.
   pure subroutine differentiate_power(u, v, w, du, uu)
      real(dp), intent(in) :: u, v, w
      real(dp), intent(inout) :: du, uu

      if (min(abs(u), abs(w)) > sqrt(tiny(u))) then
         du = v*w/u
         uu = (v - 1)*du/u
         return
      end if
      if (abs(v) > 0) du = v*u**(v - 1)
      if (abs(v*(v - 1)) > 0) uu = v*(v - 1)*u**(v - 2)
   end subroutine differentiate_power

end module operations
