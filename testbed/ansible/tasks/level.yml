---
# Asks `flashorder status` until some replicas vote and are level, or else fails and names their hosts.
# It leaves the last answer in flashorder_status.
#
# flashorder_watched   the hosts to wait for
# flashorder_failure   how the message begins
# flashorder_listed    the hosts that must have their places in the committee; by default, the watched
# flashorder_file      the committee file to ask with; by default, the installed one
# flashorder_seconds   how long to wait; by default, flashorder_patience
# flashorder_voting    false if following the log is enough
- name: Note the time
  ansible.builtin.set_fact:
    flashorder_since: "{{ now().timestamp() }}"

- name: Wait for replicas to be level
  vars:
    flashorder_faults: "{{ lookup('ansible.builtin.template', 'faults.j2') | default('', true) | trim }}"
    flashorder_allowed: "{{ flashorder_seconds | default(flashorder_patience) | default(300) }}"
  block:
    - name: Ask until they are level
      ansible.builtin.command:
        argv: ["{{ flashorder_program }}", status, --json, --committee, "{{ flashorder_file | default(flashorder_home ~ '/committee.toml') }}"]
      register: flashorder_status
      changed_when: false
      failed_when: false
      # Status 1 is a committee that cannot commit, which may pass. Any other failure will not.
      until: >-
        flashorder_faults == '' or flashorder_status.rc not in [0, 1]
        or now().timestamp() - flashorder_since | float > flashorder_allowed | float
      retries: "{{ flashorder_allowed | int + 1 }}"
      delay: 1

    - name: Stop if they are not
      ansible.builtin.fail:
        msg: "{{ flashorder_failure }}: {{ flashorder_faults.splitlines() | join('; ') }}."
      when: flashorder_faults != ''
