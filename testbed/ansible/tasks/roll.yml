---
# One step of a rolling restart, for a play with serial: 1.

# By content, since an earlier run may have installed the files and then failed.
- name: Take the checksums of what is to run
  ansible.builtin.command:
    argv: [sha256sum, "{{ flashorder_program }}", "{{ flashorder_home }}/committee.toml", /etc/systemd/system/flashorder.service]
  register: flashorder_checksums
  changed_when: false

- name: Read those of what was last started
  ansible.builtin.command:
    argv: [cat, "{{ flashorder_home }}/started"]
  register: flashorder_started
  changed_when: false
  failed_when: false

- name: Restart the replica if they differ
  vars:
    flashorder_wanted: "{{ flashorder_checksums.stdout | replace(flashorder_program, '/usr/local/bin/flashorder') }}"
  block:
    - name: Check the other replicas
      ansible.builtin.import_tasks: level.yml
      vars:
        flashorder_watched: "{{ flashorder_replicas | reject('eq', inventory_hostname) | list }}"
        flashorder_listed: "{{ flashorder_replicas }}"
        flashorder_seconds: "{{ [15, flashorder_patience | default(15) | int] | min }}"
        flashorder_failure: "{{ inventory_hostname }} was not restarted"
      when: flashorder_started.stdout != flashorder_wanted

    - name: Put the binary in place
      ansible.builtin.copy:
        src: "{{ flashorder_program }}"
        dest: /usr/local/bin/flashorder
        remote_src: true
        mode: "0755"
      when: flashorder_program != '/usr/local/bin/flashorder'

    - name: Restart the service
      ansible.builtin.systemd:
        name: flashorder
        daemon_reload: true
        state: restarted
      when: flashorder_started.stdout != flashorder_wanted

    # Before the wait, so that going back from a binary that fails is a change too.
    - name: Record what was started
      ansible.builtin.copy:
        content: "{{ flashorder_wanted }}\n"
        dest: "{{ flashorder_home }}/started"
        mode: "0644"
      when: flashorder_started.stdout != flashorder_wanted

- name: Wait for this replica
  ansible.builtin.import_tasks: level.yml
  vars:
    flashorder_watched: ["{{ inventory_hostname }}"]
    flashorder_failure: Stopped at {{ inventory_hostname }}
