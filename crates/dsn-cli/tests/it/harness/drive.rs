//! A small file system that a test can fill up and unmount.
//!
//! It is a tmpfs in a mount namespace of its own, so it needs Linux, `unshare` and `nsenter`, and
//! user namespaces, but no privileges.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use super::{dsn_at, succeed};

const BALLAST: &str = "ballast";

pub(crate) struct Drive {
    /// Keeps the namespace alive until its stdin closes, so it cannot outlive the test.
    holder: Child,
    /// Where the tmpfs always is. This keeps its contents while the mount point is bare.
    device: PathBuf,
    mount_point: PathBuf,
}

impl Drive {
    /// Mounts an empty drive of `bytes` at `mount_point`, which it creates.
    pub(super) fn new(mount_point: &Path, bytes: u64) -> Self {
        let device = mount_point.with_extension("device");
        [mount_point, &device].into_iter().for_each(|dir| fs::create_dir(dir).unwrap());
        let script = format!(r#"mount -t tmpfs -o size={bytes} drive "$0" && echo && read _"#);
        let mut holder = Command::new("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c", &script])
            .arg(&device)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("cannot run unshare");
        let mounted = holder.stdout.take().unwrap().read_exact(&mut [0]);
        let drive = Self { holder, device, mount_point: mount_point.into() };
        mounted.expect("cannot mount a tmpfs in a user namespace");
        drive.mount();
        drive
    }

    /// A command that runs `program` where the drive is mounted.
    pub(super) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = dsn_at(Path::new("nsenter"));
        command.args(["--user", "--mount", "--preserve-credentials", "--target"]);
        command.arg(self.holder.id().to_string()).arg(program.as_ref());
        command
    }

    /// The mount point, as it is reached from outside the namespace.
    pub(super) fn path(&self) -> PathBuf {
        format!("/proc/{}/root{}", self.holder.id(), self.mount_point.display()).into()
    }

    pub(crate) fn mount(&self) {
        succeed(self.command("mount").arg("--bind").arg(&self.device).arg(&self.mount_point));
    }

    /// Leaves the mount point bare, whatever files are open.
    pub(crate) fn unmount(&self) {
        succeed(self.command("umount").arg("--lazy").arg(&self.mount_point));
    }

    /// Takes up all the free space but `room` bytes.
    pub(crate) fn fill(&self, room: u64) {
        let mut file = File::create(self.path().join(BALLAST)).unwrap();
        let error = io::copy(&mut io::repeat(0), &mut file).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        file.set_len(file.metadata().unwrap().len() - room).unwrap();
    }

    /// Gives back what [`Self::fill`] took.
    pub(crate) fn make_room(&self) {
        fs::remove_file(self.path().join(BALLAST)).unwrap();
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        // Waiting closes its stdin first.
        drop(self.holder.wait());
    }
}
