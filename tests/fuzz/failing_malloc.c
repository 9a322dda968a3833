/* Preloaded, this fails one chosen allocation among those of the code between two addresses. */
#include <stddef.h>

void *__libc_malloc(size_t);

char *code_start, *code_end;
long countdown;

void *malloc(size_t bytes) {
    char *caller = __builtin_return_address(0);
    int is_watched = code_start <= caller && caller < code_end;
    if (is_watched && __atomic_sub_fetch(&countdown, 1, __ATOMIC_RELAXED) == 0) return NULL;
    return __libc_malloc(bytes);
}
