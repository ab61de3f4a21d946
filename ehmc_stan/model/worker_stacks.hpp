// Gives TBB's workers an autodiff stack, whichever thread's evaluation they help with.
//
// Stan does so through one observer of the scheduler. Under oneTBB that sees only the workers of
// the thread that loaded the library, and any other thread's would crash.
#include <stan/model/model_header.hpp>

#ifdef TBB_INTERFACE_NEW
namespace stan {
namespace math {

inline void observe_workers() {
  // It is never deleted, since a worker may still be leaving when this thread ends.
  static thread_local auto* observer = new ad_tape_observer();
  (void)observer;
}

template <typename Function, typename... Arguments>
auto observed_reduce_sum_static(Arguments&&... arguments) {
  observe_workers();
  return reduce_sum_static<Function>(std::forward<Arguments>(arguments)...);
}

template <int call, typename Function, typename... Arguments>
auto observed_map_rect(Arguments&&... arguments) {
  observe_workers();
  return map_rect<call, Function>(std::forward<Arguments>(arguments)...);
}

}  // namespace math
}  // namespace stan

#define reduce_sum_static observed_reduce_sum_static
#define map_rect observed_map_rect
#endif
