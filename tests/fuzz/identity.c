/* The text of /proc/PID/status and uid_map, in which a process chooses its name and its ranges. */
#include "fuse/proc/identity.c" // NOLINT(bugprone-suspicious-include): the daemon is no library

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup(size ? (const char *)data : "", size);
    size_t count;
    identity_acts_as(text, 0, 0);
    identity_capabilities(text);
    g_free(identity_groups(text, &count));
    g_free(identity_ranges(text, &count));

    /* The kernel escapes only a name's newlines, and no name may confer anything. */
    g_autofree char *status = g_strconcat("Name:\t", g_strdelimit(text, "\n", 'n'),
                                          "\nUid:\t7\t7\t7\t7\nGid:\t8\t8\t8\t8\nGroups:\t9 \n"
                                          "NStgid:\t1\nCapEff:\t0000000000000000\n",
                                          NULL);
    g_autofree uint32_t *groups = identity_groups(status, &count);
    g_assert(count == 1 && groups[0] == 9);
    g_assert(identity_acts_as(status, 7, 8) && !identity_capabilities(status));
    return 0;
}
