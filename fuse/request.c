#include "fuse/request.h"

#include <sys/ioctl.h>

bool request_changes_names(const struct fuse_in_header *header)
{
    switch (header->opcode) {
    case FUSE_CREATE:
    case FUSE_MKNOD:
    case FUSE_MKDIR:
    case FUSE_SYMLINK:
    case FUSE_LINK:
    case FUSE_UNLINK:
    case FUSE_RMDIR:
    case FUSE_RENAME:
    case FUSE_RENAME2:
        return true;
    default:
        return false;
    }
}

bool request_may_change(const struct fuse_in_header *header)
{
    switch (header->opcode) {
    case FUSE_OPEN:
        return ((const struct fuse_open_in *)(header + 1))->flags & O_TRUNC;
    case FUSE_IOCTL: /* Programs ask of any file whether it is a terminal. */
        return _IOC_DIR(((const struct fuse_ioctl_in *)(header + 1))->cmd) & _IOC_WRITE;
    case FUSE_SETATTR:
    case FUSE_SETXATTR:
    case FUSE_REMOVEXATTR:
    case FUSE_WRITE:
    case FUSE_FALLOCATE:
    case FUSE_COPY_FILE_RANGE:
        return true;
    default:
        return request_changes_names(header);
    }
}

static uint64_t handle_number(const struct fuse_in_header *header)
{
    const void *arguments = header + 1;
    const struct fuse_setattr_in *setattr = arguments;
    switch (header->opcode) {
    case FUSE_WRITE:
        return ((const struct fuse_write_in *)arguments)->fh;
    case FUSE_FALLOCATE:
        return ((const struct fuse_fallocate_in *)arguments)->fh;
    case FUSE_COPY_FILE_RANGE:
        return ((const struct fuse_copy_file_range_in *)arguments)->fh_out;
    case FUSE_SETATTR:
        return setattr->valid & FATTR_FH ? setattr->fh : 0;
    default:
        return 0;
    }
}

struct handle *request_handle(const struct fuse_in_header *header)
{
    return handle_of(&(struct fuse_file_info){.fh = handle_number(header)});
}

bool request_writes_back(const struct fuse_in_header *header)
{
    const struct fuse_write_in *write = (const void *)(header + 1);
    return header->opcode == FUSE_WRITE && write->write_flags & FUSE_WRITE_CACHE;
}

bool request_clears_setid(fuse_req_t request)
{
    const struct fuse_in_header *header = ((struct mount *)fuse_req_userdata(request))->current;
    const void *arguments = header + 1;
    switch (header->opcode) {
    case FUSE_OPEN:
        return ((const struct fuse_open_in *)arguments)->open_flags & FUSE_OPEN_KILL_SUIDGID;
    case FUSE_WRITE:
        return ((const struct fuse_write_in *)arguments)->write_flags & FUSE_WRITE_KILL_SUIDGID;
    case FUSE_SETATTR:
        return ((const struct fuse_setattr_in *)arguments)->valid & FATTR_KILL_SUIDGID;
    default:
        return false;
    }
}
