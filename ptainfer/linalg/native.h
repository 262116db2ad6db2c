/* What the handlers share of XLA's foreign function interface. */
#include <math.h>
#include <stdlib.h>

#include "xla/ffi/api/c_api.h"

#define EACH(i, n) for (long i = 0; i < (n); i++)
#define BUFFERS(frame) \
  XLA_FFI_Buffer **in = (XLA_FFI_Buffer **)frame->args.args, **out = (XLA_FFI_Buffer **)frame->rets.rets

/* XLA's first call to a handler only asks which version of the interface it was built for. */
static inline int asks_version(XLA_FFI_CallFrame *frame) {
  if (!frame->extension_start || frame->extension_start->type != XLA_FFI_Extension_Metadata) return 0;
  XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
  metadata->api_version =
      (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
  metadata->traits = 0;
  return 1;
}

static inline XLA_FFI_Error *out_of_memory(const XLA_FFI_Api *api) {
  XLA_FFI_Error_Create_Args error = {.struct_size = XLA_FFI_Error_Create_Args_STRUCT_SIZE,
                                     .message = "ptainfer: out of memory",
                                     .errc = XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
  return api->XLA_FFI_Error_Create(&error);
}

/* Scratch space of this thread, kept from call to call. NULL if there is no memory. */
static inline void *scratch(size_t bytes) {
  static _Thread_local void *memory;
  static _Thread_local size_t held;
  if (held < bytes) {
    free(memory);
    memory = aligned_alloc(64, (bytes + 63) / 64 * 64);
    held = memory ? bytes : 0;
  }
  return memory;
}
