/*
 * judges.c: security modules can refuse a create after the last request that we see of it. The
 * kernel then still opens the file if it exists, so it must be told the truth about the name.
 */
#include <linux/bpf.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "client/io/descriptor.h"
#include "fuse/intent/intent.h"

bool judges_have_labels(void)
{
    g_autofree char *text = NULL;
    return !g_file_get_contents("/proc/filesystems", &text, NULL, NULL) ||
           strstr(text, "selinuxfs") || strstr(text, "smackfs");
}

/* The kernel wants zeros in all that the command does not use. */
static int ask_about(enum bpf_cmd command, uint32_t id, uint32_t *next_id)
{
    union bpf_attr request;
    memset(&request, 0, sizeof request);
    request.start_id = id;
    int result = (int)syscall(SYS_bpf, command, &request, sizeof request);
    if (next_id)
        *next_id = request.next_id;
    return result < 0 ? -errno : result;
}

/* A tracing program may replace the result of a security hook too. */
static bool may_judge(uint32_t id)
{
    g_auto(descriptor) program = ask_about(BPF_PROG_GET_FD_BY_ID, id, NULL);
    if (program < 0)
        return true;
    uint32_t type = BPF_PROG_TYPE_LSM; /* the first field of struct bpf_prog_info */
    union bpf_attr request;
    memset(&request, 0, sizeof request);
    request.info.bpf_fd = (uint32_t)program;
    request.info.info_len = sizeof type;
    request.info.info = (uintptr_t)&type;
    syscall(SYS_bpf, BPF_OBJ_GET_INFO_BY_FD, &request, sizeof request);
    return type == BPF_PROG_TYPE_LSM || type == BPF_PROG_TYPE_TRACING;
}

/* Ids only grow, so this is one system call unless a program has been loaded. */
bool judges_have_programs(uint32_t *cleared_id)
{
    uint32_t id;
    int error;
    while (!(error = ask_about(BPF_PROG_GET_NEXT_ID, *cleared_id, &id)) && !may_judge(id))
        *cleared_id = id;
    return error != -ENOENT;
}
