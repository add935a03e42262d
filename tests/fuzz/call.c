/* The text of /proc/PID/stack and syscall, and a path, which a process chooses. */
#include "fuse/proc/call.c" // NOLINT(bugprone-suspicious-include): the daemon is no library

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    g_assert(call_stage_in(text) == CALL_UNKNOWN || strstr(text, "] fuse_"));
    call_path_address(text);
    const char *rest = call_path_from(text, "/m", "d");
    g_assert(!rest || (rest[0] == 'd' && (!rest[1] || rest[1] == '/')));
    g_assert(!rest || rest == text || rest[-1] == '/');
    return 0;
}
