//! Every option of fio by name, and what becomes of it here. `a|b` is a name and its alias.

use std::sync::LazyLock;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Support {
    /// It does what fio's manual says, which the text sums up.
    Honoured(&'static str),
    /// It has no meaning here, or leaves the workload's shape alone.
    Ignored,
    /// It asks for something that is not implemented, as the text says.
    Refused(&'static str),
}

#[derive(Debug)]
pub struct Known {
    pub name: &'static str,
    pub aliases: Vec<&'static str>,
    pub support: Support,
}

const HONOURED: &[(&str, &str)] = &[
    ("name", "Starts a job; the flags before the first name apply to all"),
    ("description", "Text to print with the job's results"),
    ("rw|readwrite", "read, write, trim, rw or trimwrite, each also with rand in front; :N modifies offsets"),
    ("rw_sequencer", "What follows a random offset under rw=MODE:N: sequential or identical"),
    ("rwmixread", "Percentage of a mixed job's requests that read"),
    ("rwmixwrite", "Percentage of a mixed job's requests that write"),
    ("bs|blocksize", "Request size, or READ,WRITE,TRIM"),
    ("bsrange|blocksize_range", "Range of request sizes, such as 4k-64k"),
    ("bssplit", "Weighted request sizes, such as 4k/90:1m/10"),
    ("bs_unaligned|blocksize_unaligned", "Any size within bsrange, not only multiples of the smallest"),
    ("blockalign|ba", "Alignment of random offsets"),
    ("size", "Length of the region, in bytes or percent"),
    ("filesize", "Length of each of the job's files within the volume, or a range"),
    ("nrfiles|nr_files", "Files that the job's region is divided into"),
    ("openfiles", "Files that take turns at one time"),
    (
        "file_service_type",
        "Which file is next: roundrobin[:N], random[:N], sequential, zipf, pareto or normal",
    ),
    ("zonemode", "strided works through a file zone by zone"),
    ("zonesize", "Bytes to transfer in each zone"),
    ("zonerange", "Length of a zone, if not zonesize"),
    ("zoneskip", "Bytes between two zones"),
    ("fill_device|fill_fs", "Go on to the end of the volume"),
    ("offset|fileoffset", "Start of the region, in bytes or percent"),
    ("offset_increment", "Added to the offset for each clone"),
    ("offset_align", "Alignment of an offset given in percent"),
    ("io_size|io_limit", "Bytes to transfer, if not the region's length"),
    ("number_ios", "Stop after this many requests"),
    ("loops", "Times to repeat the job"),
    ("iodepth", "Requests in flight"),
    ("iodepth_low", "Let a full queue drain to this depth before refilling it"),
    ("runtime|timeout", "Time limit"),
    ("time_based", "Repeat until the time limit"),
    ("ramp_time", "Time to run before measuring"),
    ("startdelay", "Time to wait before starting, or a range"),
    ("numjobs", "Clones of the job"),
    ("stonewall|wait_for_previous", "Wait for all earlier jobs, and start a reporting group"),
    ("wait_for", "Wait for the job of this name"),
    ("exitall", "Stop the group when this job ends"),
    ("exitall_on_error", "Stop the group when this job fails"),
    ("exit_what", "The jobs that exitall stops: group, stonewall or all"),
    ("ignore_error", "Errors that do not fail the run, as READ,WRITE,VERIFY lists such as EIO:122"),
    ("continue_on_error", "Errors to go on after: none, read, write, io, verify or all"),
    ("random_distribution", "random, zipf:THETA, pareto:H, normal:PERCENT, zoned:... or zoned_abs:..."),
    ("percentage_random", "Percentage of a random job's requests that seek"),
    ("norandommap", "Draw offsets independently instead of covering each block once"),
    ("randseed", "Seed of the random choices"),
    ("randrepeat|allrandrepeat", "0 for other random choices in each run"),
    ("rate", "Limit in bytes a second"),
    ("rate_iops", "Limit in requests a second"),
    ("rate_process", "Spacing of limited requests: linear or poisson"),
    ("rate_ignore_thinktime", "Do not catch up with the rate after a pause"),
    ("rate_min|ratemin", "Fail below this many bytes a second"),
    ("rate_iops_min", "Fail below this many requests a second"),
    ("rate_cycle|ratecycle", "Time over which those two are averaged; milliseconds by default"),
    ("max_latency", "Fail when a request takes longer; microseconds by default"),
    ("latency_target", "Find the deepest queue whose requests take no longer; microseconds by default"),
    ("latency_window", "Time for which each depth is tried"),
    ("latency_percentile", "Percentage of requests that must meet the target"),
    ("latency_run", "Go on, and keep adjusting the depth"),
    ("flow", "The job's weight among the jobs that keep in step"),
    ("flow_id", "Jobs with the same number keep in step"),
    ("steadystate|ss", "Stop once iops, iops_slope, bw or bw_slope is within a limit, such as iops:5%"),
    ("steadystate_duration|ss_dur", "Time for which the criterion must hold"),
    ("steadystate_ramp_time|ss_ramp", "Time to run before the first sample"),
    ("steadystate_check_interval|ss_interval", "Time between samples"),
    ("thinktime", "Pause between requests; microseconds by default"),
    ("thinktime_blocks", "Requests between pauses"),
    ("thinktime_iotime", "Time between pauses"),
    ("fsync", "Flush after this many writes"),
    ("fdatasync", "Flush after this many writes"),
    ("end_fsync", "Flush when the writing is done"),
    ("fsync_on_close", "Flush when the writing is done"),
    ("sync", "1, sync or dsync makes each write durable (FUA)"),
    ("zero_buffers", "Write zeros"),
    ("buffer_pattern", "Write these bytes"),
    ("verify", "Check the data; takes any of fio's method names"),
    ("do_verify", "0 writes checkable data and leaves the checking for later"),
    ("verify_only", "Check what an earlier run of this job wrote"),
    ("verify_pattern", "Write and expect these bytes"),
    ("verify_backlog", "Read back after this many writes"),
    ("verify_fatal", "Stop at the first wrong block"),
    ("read_iolog", "Replay the requests of this iolog or trace"),
    ("replay_no_stall", "Ignore the iolog's times"),
    ("replay_time_scale", "Speed of the replay, in percent"),
    ("write_iolog", "Record the requests in this file"),
    ("write_bw_log", "Log bandwidth to PREFIX_bw.N.log"),
    ("write_iops_log", "Log IOPS to PREFIX_iops.N.log"),
    ("write_lat_log", "Log latency to PREFIX_lat.N.log and PREFIX_clat.N.log"),
    ("log_avg_msec", "Log one row for each window of this length"),
    ("log_max_value|log_window_value", "Log each window's highest latency instead of its mean"),
    ("log_offset", "Log each request's offset"),
    ("per_job_logs", "0 leaves the job's number out of log names"),
    ("group_reporting", "Report the group as one job"),
    ("new_group", "Start a reporting group"),
    ("stats", "0 leaves the job out of the report"),
    ("unified_rw_reporting", "Report directions apart (none), summed (mixed) or both"),
    ("percentile_list", "Latency percentiles to report, such as 50:99:99.9"),
    ("clat_percentiles", "0 leaves out the percentiles of completion latency"),
    ("lat_percentiles", "1 adds the percentiles of total latency"),
    ("kb_base", "1024: k is 1024 and ki is 1000. 1000: the reverse"),
];

const IGNORED: &str = "
    filename directory filename_format unique_filename lockfile ioscheduler
    create_serialize create_fsync create_on_open allow_file_create allow_mounted_write unlink unlink_each_loop
    fallocate fadvise_hint write_hint overwrite invalidate direct buffered atomic ioengine filetype

    clocksource gtod_reduce gtod_cpu job_start_clock_id softrandommap random_generator refill_buffers
    scramble_buffers buffer_compress_percentage buffer_compress_chunk dedupe_percentage dedupe_mode
    dedupe_working_set_percentage dedupe_global iomem|mem iomem_align|mem_align hugepage-size lockmem

    iodepth_batch|iodepth_batch_submit iodepth_batch_complete|iodepth_batch_complete_min
    iodepth_batch_complete_max serialize_overlap io_submit_mode thinktime_spin thinktime_blocks_type
    flow_sleep read_iolog_chunked replay_redirect merge_blktrace_scalars merge_blktrace_iters

    thread threads nice prio prioclass priohint cpus_allowed cpus_allowed_policy cpumask numa_cpu_nodes
    numa_mem_policy cgroup cgroup_weight cgroup_nodelete uid gid

    verify_offset verify_interval verify_pattern_interval verify_dump verify_async verify_async_cpus
    verify_backlog_batch verify_state_save verify_write_sequence verify_header_seed experimental_verify
    trim_verify_zero trim_backlog trim_backlog_batch error_dump

    unit_base significant_figures write_hist_log log_entries log_hist_msec log_hist_coarseness log_prio
    log_issue_time log_compression log_compression_cpus log_store_compressed log_unix_epoch log_alternate_epoch
    log_alternate_epoch_clock_id block_error_percentiles bwavgtime iopsavgtime disk_util disable_lat
    disable_clat disable_slat disable_bw_measurement|disable_bw slat_percentiles
    eta eta-interval eta-newline status-interval max-jobs alloc-size debug warnings-fatal aux-path
    bandwidth-log idle-prof

    zonecapacity read_beyond_wp max_open_zones job_max_open_zones ignore_zone_limits zone_reset_threshold
    zone_reset_frequency recover_zbd_write_error spr_op spr_num_regions

    cmdprio_percentage cmdprio_class cmdprio cmdprio_hint cmdprio_bssplit fixedbufs nonvectored force_async
    registerfiles sqthread_poll sqthread_poll_cpu cmd_type hipri hipri_percentage userspace_reap nowait
    uncached thp cpuload cpuchunks cpumode exit_on_io_done namenode port hostname serverip direct_write_to_pmem
    busy_wait_polling interface ttl nodelay protocol|proto listen pingpong window_size mss donorname inplace
    clustername rbdname clientname conf busy_poll touch_objects rbd_encryption_format
    rbd_encryption_passphrase pool cont chunk_size object_class skip_bad hdfsdirectory verb bindname stat_type
    volume brick single-instance sg_write_mode stream_id uri gpu_dev_ids cuda_io nfs_url program arguments
    grace_time std_redirect http_host http_user http_pass https http_mode http_s3_region http_s3_key
    http_s3_keyid http_s3_security_token http_s3_sse_customer_key http_s3_sse_customer_algorithm
    http_s3_storage_class http_swift_auth_token http_object_mode http_verbose xnvme_async xnvme_sync xnvme_admin xnvme_mem
    xnvme_dev_nsid xnvme_dev_subnqn xnvme_iovec fdp dataplacement fdp_pli|plids fdp_pli_select|plid_select
    dp_scheme md_per_io_size pi_act pi_chk apptag apptag_mask deac libblkio_driver libblkio_path
    libblkio_pre_connect_props libblkio_pre_start_props libblkio_vectored libblkio_write_zeroes_on_trim
    libblkio_wait_mode libblkio_force_enable_completion_eventfd";

const CHANGES_THE_WORKLOAD: &str = "this would change the workload, and it is not supported";
const REFUSED: &str = "
    opendir file_append create_only pre_read
    write_barrier sync_file_range bs_is_seq_rand num_range readfua writefua write_mode verify_mode
    merge_blktrace_file replay_align replay_scale replay_skip trim_percentage verify_state_load
    exec_prerun exec_postrun profile device-names load test-duration threads-per-queue read-req-num-512-blocks
    large-block-op-kbytes prep block numruns dir thinkcycles ramp_size sprandom";

const IS_ANOTHER_MODE: &str = "this is one of fio's modes besides running jobs here, and it is not supported";
const OTHER_MODES: &str = "
    client server daemonize remote-config trigger trigger-file trigger-timeout trigger-remote
    merge-blktrace-only showcmd cmdhelp enghelp crctest cpuclock-test inflate-log";

/// The options that fio's command line takes with no value.
const STANDING_ALONE: &str = "
    time_based norandommap stonewall new_group group_reporting exitall exitall_on_error thread bs_unaligned
    zero_buffers refill_buffers verify_only write_bw_log write_iops_log write_lat_log write_hist_log hipri
    fixedbufs registerfiles sqthread_poll userspace_reap listen warnings-fatal bandwidth-log server
    merge-blktrace-only showcmd cmdhelp enghelp crctest cpuclock-test";

/// Engines whose work is not reading and writing blocks.
const OTHER_WORK_ENGINES: &str = "
    cpuio net netsplice rdma exec filecreate filestat filedelete dircreate dirstat dirdelete ftruncate falloc
    e4defrag";

fn listed(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|entry| entry.eq_ignore_ascii_case(word))
}

impl Known {
    pub fn stands_alone(&self) -> bool {
        listed(STANDING_ALONE, self.name)
    }

    /// Why this option is refused when it is set to `value`, if it is.
    pub fn refusal(&self, value: &str) -> Option<&'static str> {
        let harmless = match self.name {
            "ioengine" => return listed(OTHER_WORK_ENGINES, value).then_some(CHANGES_THE_WORKLOAD),
            "zonemode" => return listed("zbd", value).then_some(CHANGES_THE_WORKLOAD),
            "num_range" | "replay_scale" => "1",
            _ => "0 none",
        };
        match self.support {
            Support::Refused(why) if !listed(harmless, value) => Some(why),
            _ => None,
        }
    }

    fn spellings(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.aliases.iter().copied())
    }
}

pub fn all() -> &'static [Known] {
    static ALL: LazyLock<Vec<Known>> = LazyLock::new(|| {
        let honoured = HONOURED.iter().map(|&(names, help)| (names, Support::Honoured(help)));
        let lists = [
            (IGNORED, Support::Ignored),
            (REFUSED, Support::Refused(CHANGES_THE_WORKLOAD)),
            (OTHER_MODES, Support::Refused(IS_ANOTHER_MODE)),
        ];
        let others = lists
            .into_iter()
            .flat_map(|(list, support)| list.split_whitespace().map(move |names| (names, support)));
        let known = |(names, support): (&'static str, Support)| {
            let mut names = names.split('|');
            Known { name: names.next().unwrap_or_default(), aliases: names.collect(), support }
        };
        honoured.chain(others).map(known).collect()
    });
    &ALL
}

/// The option with this name or alias, in any letter case.
pub fn find(name: &str) -> Result<&'static Known, String> {
    let found =
        all().iter().find(|known| known.spellings().any(|spelling| spelling.eq_ignore_ascii_case(name)));
    found.ok_or_else(|| {
        let shown: String = name.chars().take(60).collect();
        match spindown_text::nearest(&shown, all().iter().flat_map(Known::spellings)) {
            Some(nearest) => format!("unknown option `{shown}`; did you mean `{nearest}`?"),
            None => format!("unknown option `{shown}`"),
        }
    })
}
