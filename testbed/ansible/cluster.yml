---
# A long-lived cluster, one replica on each host. See docs/deployment.md.
- name: Install the replicas
  hosts: "{{ 'replicas' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  become: true
  # A committee that lacks a host is another committee.
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  vars:
    flashorder_first: "{{ flashorder_replicas | first }}"
  tasks:
    - name: Check the command line
      ansible.builtin.assert:
        that:
          - flashorder_binary is defined
          - ansible_limit is not defined
        fail_msg: Give -e flashorder_binary=PATH, and no --limit, since the committee is made of every host.
        quiet: true

    - name: Install the host
      ansible.builtin.import_tasks: tasks/provision.yml

    - name: Identify the member
      ansible.builtin.import_tasks: tasks/identify.yml

    # Every host works out the same committee from the public keys, and keeps its own node file.
    - name: Assemble the committee
      block:
        - name: Make a scratch directory
          ansible.builtin.tempfile:
            state: directory
          register: flashorder_scratch
          changed_when: false

        - name: Run init
          vars:
            flashorder_init: [/usr/local/bin/flashorder, init, --dir, "{{ flashorder_scratch.path }}"]
            flashorder_listing: "{{ flashorder_members | map('regex_replace', '^', '--member=') | list }}"
          ansible.builtin.command:
            argv: "{{ flashorder_init + flashorder_listing + hostvars[flashorder_first].flashorder_flags | default('') | split }}"
          changed_when: false

        - name: Look for an installed committee and a store
          ansible.builtin.stat:
            path: "{{ flashorder_home }}/{{ item }}"
          loop: [committee.toml, node/data/identity]
          register: flashorder_found

        # A committee that took over from another is what init writes, and a table that names that other.
        - name: Read which committee the installed one took over from
          ansible.builtin.command:
            argv: [awk, '/^\[/ { inside = /^\[predecessor\]/ } inside', "{{ flashorder_home }}/committee.toml"]
          register: flashorder_descent
          changed_when: false
          when: flashorder_found.results[0].stat.exists and flashorder_found.results[1].stat.exists

        - name: Give the new committee the same predecessor
          vars:
            flashorder_tables: >-
              {{ flashorder_replicas | map('extract', hostvars, 'flashorder_descent') | map(attribute='stdout', default='') | select | list }}
          ansible.builtin.command:
            argv: [tee, -a, "{{ flashorder_scratch.path }}/committee.toml"]
            stdin: "\n{{ flashorder_tables | first }}"
          changed_when: false
          when: flashorder_tables != []

        # By meaning, since another release writes other comments, and so may the operator.
        - name: Read the new committee and the installed one
          ansible.builtin.command:
            argv: [/usr/local/bin/flashorder, committee, show, --json, --committee, "{{ item }}/committee.toml"]
          loop: ["{{ flashorder_scratch.path }}", "{{ flashorder_home }}"]
          register: flashorder_shown
          changed_when: false
          when: flashorder_found.results[0].stat.exists

        - name: Compare them
          ansible.builtin.set_fact:
            flashorder_both: "{{ flashorder_shown.results | selectattr('stdout', 'defined') | map(attribute='stdout') | map('from_json') | list }}"

        - name: Refuse a committee that the store does not belong to
          ansible.builtin.assert:
            that: flashorder_both == [] or flashorder_both[0].digest == flashorder_both[1].digest or not flashorder_found.results[1].stat.exists
            fail_msg: >-
              The hosts, their order or flashorder_flags no longer give the installed committee, and the replica
              could not open its store with the new one. Give the hosts and flags that made it, or replace a host with swap.yml.
            quiet: true

        - name: Refuse a change that was not asked for
          ansible.builtin.assert:
            that: flashorder_both == [] or flashorder_both[0] == flashorder_both[1] or flashorder_replace_committee | default(false) | bool
            fail_msg: >-
              The hosts, their addresses or flashorder_flags no longer give the installed committee file.
              To replace it, add -e flashorder_replace_committee=true.
            quiet: true

        - name: Install the committee file, and keep the one that it replaces
          ansible.builtin.copy:
            src: "{{ flashorder_scratch.path }}/committee.toml"
            dest: "{{ flashorder_home }}/committee.toml"
            remote_src: true
            backup: true
            mode: "0644"
          when: flashorder_both == [] or flashorder_both[0] != flashorder_both[1]

        - name: Install the node file, unless there is one, which may have been tuned
          ansible.builtin.copy:
            src: "{{ flashorder_scratch.path }}/node-{{ flashorder_replicas.index(inventory_hostname) }}/node.toml"
            dest: "{{ flashorder_home }}/node/node.toml"
            remote_src: true
            force: false
            mode: "0644"
      always:
        - name: Remove the scratch directory
          ansible.builtin.file:
            path: "{{ flashorder_scratch.path }}"
            state: absent
          when: flashorder_scratch.path is defined
          changed_when: false

    - name: Fetch the committee file, for clients
      ansible.builtin.fetch:
        src: "{{ flashorder_home }}/committee.toml"
        dest: "{{ inventory_dir }}/committee.toml"
        flat: true
      when: inventory_hostname == flashorder_first

    - name: Start the replica, unless it runs
      ansible.builtin.import_tasks: tasks/start.yml

- name: Restart the replicas that have changed, one at a time
  hosts: "{{ 'replicas' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  become: true
  serial: 1
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  tags: [service]
  tasks:
    - name: Restart the replica if it has changed
      ansible.builtin.import_tasks: tasks/roll.yml
